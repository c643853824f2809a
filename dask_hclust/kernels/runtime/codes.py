"""The labels of rows that are in no cluster."""

NOISE, HAS_INFINITY, HAS_NAN = -1, -2, -3

MEANINGS = {
    NOISE: "noise",
    HAS_INFINITY: "has an infinity",
    HAS_NAN: "has a missing value, or no weight",
}
