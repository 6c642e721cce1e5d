# A sold call option, hedged at the least mean cost whatever the risk
problem:   {name: hedging}
criterion: {name: episodic}
steps: 1.5e5
