"""Steps from a quadratic model of the objective."""
