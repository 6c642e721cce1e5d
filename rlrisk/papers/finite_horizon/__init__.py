"""The finite-horizon methods of Bhatnagar and Abdulla, and SAMW, which they compare with."""
