"""When do the posterior mean, a fitted prior and stochastic rounding help on real updates?"""

from common import Experiment, measure, real_updates, show

import airfl

SCHEMES = {
    "ml": airfl.Digital(detector="ml"),
    "map": airfl.Digital(),
    "map-exact": airfl.Digital(detector="map-exact"),
    "mmse": airfl.Digital(detector="mmse"),
    "map, fitted": airfl.Digital(prior="fitted"),
    "mmse, fitted": airfl.Digital(detector="mmse", prior="fitted"),
    "map, stochastic": airfl.Digital(rounding="stochastic"),
}

if __name__ == "__main__":
    quick = Experiment(__file__, __doc__).quick
    snrs, draws = ((0,), 1) if quick else ((-20, -10, 0, 5, 10, 20), 5)
    x = real_updates()
    for scaling in (airfl.Whiten(), airfl.MinMax()):
        rows = [
            (name, *(measure(x, scheme, airfl.Channel(s), draws, scaling=scaling)[0] for s in snrs))
            for name, scheme in SCHEMES.items()
        ]
        show(f"NMSE (dB) by SNR under {scaling}", ("", *map(str, snrs)), rows)
