"""Growing the tree of Prass, Neimaier and Pumi, choosing its σ, and describing it."""
