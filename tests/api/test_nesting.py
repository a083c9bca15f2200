import pytest

import torchvol as tv
from tests.support import simulated
from torchvol.api.catalog import from_name
from torchvol.api.comparing import why_not_nested

NESTED = (
    "constant egarch-t; arch garch; garch-t gjr-skewt; ewma garch; igarch component; gjr aparch-ged; garch figarch; "
    "garch:mean=zero garch:in_mean=vol; garch-t:hold.nu=6 gjr-t:hold.nu=6; ckls:power=0.5 level-gjr; "
    "grs grs:transitions=level; sv sv-t:leverage=true; cir2 cir2:correlated=true"
)
NOT_NESTED = (
    "garch-t egarch-t; garch-ged gjr-t; garch-t gjr; garch:p=2 aparch-t; garch:ma=1 gjr-t; ckls level-gjr; "
    "garch:in_mean=vol gjr:in_mean=var; garch-t gjr-skewt:hold.nu=6; gjr figarch-t; gray klaassen-t; vasicek cir2; "
    "garch gjr-t:mean=zero; level-egarch level-gjr-t"
)


@pytest.mark.parametrize("pair", [*NESTED.split("; "), *NOT_NESTED.split("; ")])
def test_which_models_are_nested(pair):
    assert bool(why_not_nested(*map(from_name, pair.split()))) == (pair in NOT_NESTED.split("; "))


def test_models_that_are_not_nested_get_no_p_value():
    returns = simulated("garch", 300)
    with pytest.warns(tv.EstimationWarning, match="GARCH is no special case of EGARCH"):
        test = tv.likelihood_ratio(tv.GARCH().fit(returns), tv.EGARCH().fit(returns))
    assert test["p_value"].isna().all()
