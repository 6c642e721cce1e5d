"""The signals of a road network in SUMO."""
