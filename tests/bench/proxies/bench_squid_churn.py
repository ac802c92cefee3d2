"""What peerd advertises against what Squid has, after a churn of five times each kind of store."""
from lab.core import Lab
from lab.squid.churn import churn
from rig import Targets, scaled

CLIENTS = 4

# The title, the tolerated percentage, then the store, its megabytes and more of churn's arguments.
STORES = [
    ("ufs", 2, "ufs", 32, {"extra": "cache_mem 0"}),
    ("aufs", 2, "aufs", 32, {"extra": "cache_mem 0"}),
    ("memory", 10, "memory", 32, {}),
    ("memory, 2 workers", 10, "memory", 32, {"workers": 2}),
    ("rock", 10, "rock", 32, {"extra": "cache_mem 4 MB"}),
    ("rock, 2 workers", 10, "rock", 32, {"workers": 2, "extra": "cache_mem 4 MB"}),
]


def main():
    targets = Targets()
    for title, tolerated, store, cache_mb, options in STORES:
        with Lab() as lab:
            found = churn(lab, store, max(scaled(cache_mb), 4), clients=CLIENTS, **options)
        targets.at_least(f"{title}: advertised, of the {found.held:,} that Squid has",
                         100 * found.found_share, 100 - tolerated, "%")
        targets.at_most(f"{title}: gone, of the {found.advertised:,} advertised",
                        100 * found.gone_share, tolerated, "%")
    targets.exit()


if __name__ == "__main__":
    main()
