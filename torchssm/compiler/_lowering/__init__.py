"""From the operators of torch to a graph of scalars."""
