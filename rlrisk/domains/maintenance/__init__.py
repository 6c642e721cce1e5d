"""Preventive maintenance of a production line."""
