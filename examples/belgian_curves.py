"""Curves, a map and postcode credibility, against a banded model.

python examples/belgian_curves.py beMTPL97.csv.gz

The data is beMTPL97, a Belgian motor book of 163,212 policies, from Denuit and Lang (2004) by way of R's
CASdatasets. A quarter of the policies are held out, and judge the models.
"""

import argparse
import warnings
from dataclasses import replace

import pandas as pd
from scipy.spatial import Delaunay

import jaxglm
from jaxglm import GLM

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("policies")
book = pd.read_csv(parser.parse_args().policies)
build, test = jaxglm.split(book, (0.75, 0.25))
# A few of the policies held out are a little past the range of a curve.
warnings.filterwarnings("ignore", ".* is outside that", jaxglm.FitWarning)

# Two postcodes are neighbours if they share a side in the triangulation of their centres.
centres = book.groupby("postcode")[["long", "lat"]].first()
corners = centres.index.to_numpy()[Delaunay(centres).simplices]
pairs = [pair for a, b, c in corners for pair in ((a, b), (b, c), (c, a))]

factors = "nclaims ~ coverage + fuel + fleet"
powers = "cut(power, [45, 60, 80])"
bands = f"cut(ageph, [26, 30, 40, 50, 60, 70]) + cut(bm, [1, 3, 6, 9, 12]) + {powers}"
curves = "s(ageph) + s(bm) + s(power)"
provinces = "cut(postcode, [2000, 3000, 4000, 5000, 6000, 7000, 8000, 9000])"
banded = GLM(f"{factors} + {bands} + {provinces}", "poisson", exposure="expo")
fits = {
    "bands": banded.fit(build),
    "surface and credibility": replace(
        banded, formula=f"{factors} + {curves} + te(long, lat, k=7) + (1 | postcode)"
    ).fit(build, reml=True),
    "neighbours": replace(
        banded, formula=f"{factors} + {curves} + mrf(postcode)", neighbours={"postcode": pairs}
    ).fit(build, reml=True),
}
smooth = fits["surface and credibility"]
print(smooth.summary())

# The fused lasso finds bands by itself, which are then refitted without its penalty.
each_age = replace(
    banded,
    formula=f"{factors} + C(clip(ageph, 20, 85)) + C(bm) + {powers} + {provinces}",
    fuse={"ageph": 1.0, "bm": 1.0},
)
path = jaxglm.penalty_path(each_age, build)
fits["fused bands"] = replace(each_age, fuse=None, groups=path.best.groups).fit(build)

holdout = pd.DataFrame({name: jaxglm.holdout(fit, test, unseen="average") for name, fit in fits.items()})
print(f"\nThe policies held out\n{holdout.round(3)}")

jaxglm.plot(jaxglm.relativities(smooth, "ageph")).savefig("curve.png")
jaxglm.plot(jaxglm.relativities(smooth, "long:lat")).savefig("surface.png")
jaxglm.plot(jaxglm.relativities(smooth, "postcode")).savefig("postcodes.png")
jaxglm.plot(jaxglm.relativities(fits["neighbours"], "postcode")).savefig("zones.png")
jaxglm.plot(path).savefig("path.png")
print("\nThe pictures are curve.png, surface.png, postcodes.png, zones.png and path.png.")
