# The same, but the worst 5% of outcomes may cost at most 190% of the option's price on average
problem:   {name: hedging}
criterion: {name: episodic}
objective: {name: cvar-constrained, bound: 190, level: 0.05}
