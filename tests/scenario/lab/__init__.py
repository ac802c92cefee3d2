"""Real processes on loopback, for the scenario tests, the benchmarks and the demo."""
