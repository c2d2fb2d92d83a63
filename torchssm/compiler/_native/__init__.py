"""From a graph of scalars to machine code that runs it on vector lanes."""
