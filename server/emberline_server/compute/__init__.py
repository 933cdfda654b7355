"""Cross-sections from lines: cubes at given conditions, and the library of tiles that tables are made of."""

ALGORITHM_VERSION = 3  # raise it when a cube, a condensed band or a tile would get other numbers
