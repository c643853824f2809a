"""The paper's figures. Times are seconds for 10 million points, on (1 thread, 48 cores)."""

N_POINTS = 10_000_000

EMST = {
    "2D-uniform": {
        "naive": (62.51, 3.64),
        "gfk": (57.93, 6.11),
        "memogfk": (31.54, 1.20),
        "delaunay": (65.46, 1.90),
    },
    "3D-uniform": {"naive": (400.57, 19.30), "gfk": (218.02, 26.07), "memogfk": (67.80, 2.24)},
    "5D-uniform": {"memogfk": (230.93, 5.03)},
    "7D-uniform": {"memogfk": (1585.65, 28.37)},
    "2D-varden": {
        "naive": (57.84, 3.45),
        "gfk": (60.64, 6.90),
        "memogfk": (27.48, 1.60),
        "delaunay": (64.42, 1.95),
    },
    "3D-varden": {"naive": (240.24, 12.13), "gfk": (189.52, 23.37), "memogfk": (48.72, 1.85)},
    "5D-varden": {"naive": (478.40, 19.41), "gfk": (278.10, 31.19), "memogfk": (96.19, 3.04)},
    "7D-varden": {"naive": (626.78, 21.10), "gfk": (336.62, 29.26), "memogfk": (205.15, 6.18)},
}
HDBSCAN = {
    "2D-uniform": {"memogfk": (197.55, 10.34), "gantao": (298.03, 18.71)},
    "3D-uniform": {"memogfk": (321.97, 14.66), "gantao": (517.71, 24.04)},
    "5D-uniform": {"memogfk": (1217.87, 38.41), "gantao": (2395.68, 68.54)},
    "7D-uniform": {"memogfk": (7487.95, 289.27)},
    "2D-varden": {"memogfk": (103.73, 6.07), "gantao": (163.37, 15.66)},
    "3D-varden": {"memogfk": (154.31, 7.56), "gantao": (253.06, 15.44)},
    "5D-varden": {"memogfk": (716.81, 22.20), "gantao": (885.92, 34.51)},
    "7D-varden": {"memogfk": (2253.38, 48.26), "gantao": (2585.83, 64.13)},
}

FEWER_PAIRS = "2.5-10.29"
LESS_MEMORY = "up to 10"
APPROXIMATE_OVER_GANTAO, APPROXIMATE_OVER_MEMOGFK = "1.00-1.96", "1.72-7.48"
DENDROGRAM_SPEEDUP = {"single linkage": "5.35-52.58", "HDBSCAN*": "5.69-49.74"}
