# A sold call option, hedged so that the worst 5% of outcomes cost at most 190% of its price
problem:   {name: hedging}
criterion: {name: episodic}
objective: {name: cvar-constrained, bound: 190, level: 0.05}
