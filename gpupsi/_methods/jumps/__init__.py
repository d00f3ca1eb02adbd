"""Methods on the jump loop, whose lengths are in the model's own time."""
