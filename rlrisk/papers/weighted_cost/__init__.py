"""Gradient methods for episodic problems with a start distribution (He, Fu and Marcus)."""
