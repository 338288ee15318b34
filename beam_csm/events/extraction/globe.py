"""Longitudes and latitudes as points in space, in km from the centre of the Earth.

The squared distance of two such points is 4R² times the haversine of the angle between them. That
straight line stands in for the way over the surface, with which a Gaussian similarity would not be
positive semi-definite, nor log-det submodular.
"""

import re
from collections.abc import Sequence

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Column
from beam_csm.events.extraction.fields import Field, Problems, field_name
from beam_csm.events.values.paths import is_pattern

EARTH_RADIUS_KM = 6371.0088

_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
# A full name counts anywhere, as in "pickuplatitude". A short one must begin or end a word, and
# "flat", "plat" and "along" do not count.
_LATITUDE = re.compile(r"latitud|^lat(?=$|lon|lng|deg|dd)|(?<!^f)(?<!^p)lat$")
_LONGITUDE = re.compile(r"longitud|^(?:long?|lng)(?=$|lat|deg|dd)|(?<!^a)(?:long?|lng)$")


def _axes_named(field: Field) -> list[bool]:
    """For each axis that the field's name mentions, in order, whether it is the latitude."""
    for part in reversed(field_name(field).split(".")):
        words = [word.lower() for word in _WORDS.findall(part)]
        mentions = sorted(
            (place, found.start(), pattern is _LATITUDE)
            for place, word in enumerate(words)
            for pattern in (_LATITUDE, _LONGITUDE)
            if (found := pattern.search(word))
        )
        if axes := list(dict.fromkeys(is_latitude for *_, is_latitude in mentions)):
            index = field_name(field).rpartition(".")[2]
            return [axes[int(index)]] if len(axes) == 2 and index in ("0", "1") else axes
        if words in (["x"], ["y"]):
            return [words == ["y"]]
    return []


def latitude_comes_first(fields: Sequence[Field]) -> bool:
    """Goes by the fields' names. If they do not say, the longitude is first, as in GeoJSON."""
    names = " and ".join(repr(field_name(field)) for field in fields)
    if len(fields) > 2 or any(map(is_pattern, fields)):
        raise OptionError(f"haversine takes a longitude and a latitude, not {names}")
    named = [_axes_named(field) for field in fields]
    if len(fields) == 1:
        return named[0] == [True, False]
    votes = {axes[0] == (place == 0) for place, axes in enumerate(named) if len(axes) == 1}
    if len(votes) > 1:
        axis = "latitudes" if named[0][0] else "longitudes"
        raise OptionError(f"haversine takes a longitude and a latitude, but {names} are {axis}")
    return True in votes


def in_space(degrees: Column, latitude_first: bool, problems: Problems) -> Column:
    """Turns pairs of degrees into points in three dimensions, in km."""
    order = "latitude, longitude" if latitude_first else "longitude, latitude"
    is_pair = degrees.lengths == 2
    for index in np.flatnonzero(~is_pair).tolist():
        count = degrees.lengths[index]
        problems.setdefault(index, f"the vector has {count} numbers, but 2 are expected: {order}")
    pairs = np.zeros((2, degrees.size))
    pairs[:, is_pair] = degrees.take(np.flatnonzero(is_pair)).values.reshape(-1, 2).T
    longitudes, latitudes = pairs[::-1] if latitude_first else pairs
    ranges = ("latitude", latitudes, -90, 90), ("longitude", longitudes, -180, 360)
    for name, values, least, most in ranges:
        for index in np.flatnonzero((values < least) | (values > most)).tolist():
            problems.setdefault(
                index,
                f"the {name} is {values[index]}, outside {least} to {most} degrees; "
                f"the numbers are read as {order}",
            )
    east, north = np.radians(longitudes), np.radians(latitudes)
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return Column.of_matrix(EARTH_RADIUS_KM * np.stack(axes, axis=1) + 0.0)
