"""What the models on a lattice share: a binary Markov random field."""
