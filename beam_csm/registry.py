"""The catalogue of built-in oracles.

The command line, Beam YAML and the contract tests all take it from here, so an entry in `ORACLES`
is all that a new oracle needs to reach them. An entry names its class and does not import it,
because `--help` and `plan` must not wait for Beam or numba.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

FieldKind: TypeAlias = Literal["items", "words", "vector", "amounts", "number"]
"""What an oracle's fields hold: lists of items, text, real vectors, non-negative vectors, or one
non-negative number. An oracle of the last kind takes one field, and the others take any number."""


class Setting(NamedTuple):
    """A keyword argument of an oracle, which is also a flag and a setting in YAML.

    Oracles that have an argument of the same name must share its `Setting`.

    Attributes:
        metavar: what follows the flag in the help, unless `choices` are shown there.
        parse: turns the flag's text into the argument.
        file: what the file holds, if the flag's text is the path of one.
    """

    name: str
    help: str
    metavar: str | None = None
    parse: Callable[[str], Any] = str
    choices: tuple[str, ...] | None = None
    file: Literal["events", "weights"] | None = None

    def names_a_file(self, value: Any) -> bool:
        is_follow = self.file == "events" and isinstance(value, str) and value == FOLLOW
        return self.file is not None and isinstance(value, str) and not is_follow


class BuiltInOracle(NamedTuple):
    """What is known about an oracle before it is imported.

    Attributes:
        class_path: its class, as `module:name`.
        purpose: completes "Choose the oracle by what you want the members to have:".
        settings: every keyword argument of its class.
        is_coverage: whether it is a coverage function, for which some routines prove more.
    """

    class_path: str
    purpose: str
    reads: FieldKind
    settings: tuple[Setting, ...] = ()
    is_coverage: bool = False

    @property
    def setting_names(self) -> list[str]:
        return [setting.name for setting in self.settings]

    @property
    def takes_one_field(self) -> bool:
        return self.reads == "number"

    def load(self) -> Any:
        """Imports the class."""
        return pkgutil.resolve_name(self.class_path)


def _separator(text: str) -> str:
    return {"\\t": "\t", "\\n": "\n"}.get(text, text)


SPLIT = Setting(
    "split",
    "what separates the items or numbers of a text, such as '|'; '' takes each text whole",
    "SEP",
    _separator,
)
WEIGHTS = Setting("weights", "items' weights (others weigh 1)", "FILE", file="weights")
FOLLOW = "follow"
"""The reference that is a changing sample of the stream. It stands where a file's path would."""
REFERENCE = Setting(
    "reference",
    f"typical events; or {FOLLOW}, for a sample of the events so far (the default on a stream and "
    "with saved state; a single run samples its whole input)",
    "FILE",
    file="events",
)
BANDWIDTH = Setting(
    "bandwidth", "the similarity's bandwidth, in km for haversine (default: derived)", "H", float
)
METRIC = Setting(
    "metric",
    "the similarity; haversine is for a longitude and a latitude in degrees (default: rbf)",
    choices=("rbf", "cosine", "haversine"),
)
SCALE = Setting("scale", "a in log det(I + aK) (default: 1)", "A", float)
CONCAVE = Setting("concave", "the concave function (default: sqrt)", choices=("sqrt", "log"))

ORACLES = {
    "coverage": BuiltInOracle(
        "beam_csm.oracles:Coverage",
        "many different tags, topics or users",
        reads="items",
        settings=(WEIGHTS, SPLIT),
        is_coverage=True,
    ),
    "text": BuiltInOracle(
        "beam_csm.oracles:Text",
        "many different words",
        reads="words",
        settings=(WEIGHTS,),
        is_coverage=True,
    ),
    "facility-location": BuiltInOracle(
        "beam_csm.oracles:FacilityLocation",
        "typical vectors, so that every event has a member near it",
        reads="vector",
        settings=(REFERENCE, BANDWIDTH, METRIC, SPLIT),
    ),
    "log-det": BuiltInOracle(
        "beam_csm.oracles:LogDet",
        "vectors that lie far apart",
        reads="vector",
        settings=(SCALE, BANDWIDTH, METRIC, REFERENCE, SPLIT),
    ),
    "feature-based": BuiltInOracle(
        "beam_csm.oracles:FeatureBased",
        "a balance of amounts, such as word counts",
        reads="amounts",
        settings=(CONCAVE, SPLIT),
    ),
    "score": BuiltInOracle(
        "beam_csm.oracles:Score",
        "the highest values of one number",
        reads="number",
    ),
}
"""Each oracle by its name, which is the value of `--oracle` and its `type` in YAML."""


def settings() -> list[Setting]:
    """The settings of all oracles, each once."""
    return list(dict.fromkeys(each for oracle in ORACLES.values() for each in oracle.settings))


def oracles_with(setting_name: str) -> list[str]:
    return [name for name, oracle in ORACLES.items() if setting_name in oracle.setting_names]
