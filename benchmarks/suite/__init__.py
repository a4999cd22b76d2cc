"""The asv suite. HEVFAST_BENCH_SMALL=1 shrinks it to a check that it runs."""
