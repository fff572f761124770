"""What may be added to a likelihood: Firth's term, the elastic net, quadratics and priors."""
