"""A molecule's conformers: what turns, which geometries are alike, and the search for them."""
