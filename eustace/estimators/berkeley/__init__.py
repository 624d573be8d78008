"""The Berkeley Earth land average (Rohde et al. 2013). Equation numbers are those of its methods supplement."""
