"""Users' tables and arrays, from whatever kind of file holds them."""
