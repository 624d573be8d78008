"""GTA1: the generalised least squares mean of a grid with gaps (Cowtan, Jacobs, Thorne and Wilkinson 2018)."""
