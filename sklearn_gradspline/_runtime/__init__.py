"""Memory, threads, warnings and progress: what any layer may need."""
