"""An HMM layer's answers by scoring every path, from its parts' probabilities alone."""

from tests.oracles import enumerate_paths


def by_enumeration(model, y, **conditions):
    batch, size = model.prepare_batch(y, **conditions), model.num_states
    initial = model.transitions.log_initial(batch).reshape(size)
    moves = model.transitions.log_matrices(batch).expand(1, len(y), size, size)[0]
    if (tilt := model.transitions.log_tilt(batch)) is not None:
        moves = (moves + tilt[0, :, None]).log_softmax(-1)
    return enumerate_paths(initial, moves[1:], model.emission.log_prob(batch)[0])
