"""What every model is: the verbs that users call, and the hooks that answer them."""
