"""The learning phase of each method. The rest of the controller is the same for all of them."""
