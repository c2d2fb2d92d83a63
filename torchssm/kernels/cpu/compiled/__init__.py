"""The loops that call the steps which `torchssm.compiler` makes."""
