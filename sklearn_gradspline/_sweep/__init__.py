"""The paper's procedure: fit many node sets, drop the unstable, average the rest."""
