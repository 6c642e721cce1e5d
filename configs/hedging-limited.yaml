# The same, but the worst 5% of outcomes may cost at most 250% of the option's price on average
problem:   {name: hedging}
criterion: {name: episodic}
objective: {name: cvar-constrained, bound: 250, level: 0.05}
steps: 8e5
