import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from beam_csm.transforms.state.locks import PollingLock


def test_one_thread_holds_it_at_a_time():
    lock, inside = PollingLock(), []

    def company(number):
        with lock:
            inside.append(number)
            time.sleep(0.001)
            seen = list(inside)
            inside.remove(number)
        return seen

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(company, range(40))) == [[number] for number in range(40)]


def test_an_error_passes_and_frees_it():
    lock = PollingLock()
    for _ in range(2):
        with pytest.raises(KeyError), lock:
            raise KeyError
