"""From a prediction to a plan: the cost, the QP, its solver and the check of the answer."""
