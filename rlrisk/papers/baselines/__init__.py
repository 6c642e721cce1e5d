"""The classical methods of Gosavi, *Solving Markov Decision Processes via Simulation*."""
