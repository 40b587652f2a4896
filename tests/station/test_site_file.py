from pathlib import Path

import pytest

from ccm_torch import BaseStation, InputError, first_pilots
from ccm_torch.methods.site import Site
from ccm_torch.station.site_file import read_site
from tests.support import ROOT

OLD = ROOT / "tests/data/format_3_site.toml"


def test_a_file_of_format_3_serves_a_station_with_a_line_on_its_keys():
    with pytest.warns(UserWarning, match=r"no longer used.*\[prior\] single_beams") as caught:
        station = BaseStation("posterior", first_pilots()[3], site=str(OLD))
    assert len(caught) == 1 and "\n" not in str(caught[0].message)
    assert 0 <= station.update(17, 0.4).precision_bound < 1


@pytest.mark.parametrize(
    ("text", "digest"),
    [
        ("# no key", "5de00965704bfeb4"),
        ("[confidence]\ntracker_mean = [0, 0, 0, 0, 0, 0, 0.0]", "5de00965704bfeb4"),
        ("[tracker]\neagerness = 3", "06302986cce4fe00"),
        ("[tracker]\ninnovation_weight = 3.0", "06302986cce4fe00"),
        (OLD.read_text(), "3568a03df859817d"),
    ],
    ids=["empty", "no weights", "first name", "later name", "fitted"],
)
def test_a_released_file_keeps_the_digest_by_which_its_studies_are_resumed(text, digest):
    Path("s.toml").write_text(text)
    found = read_site("s.toml")
    assert found.digest.startswith(digest) and found.site == Site()


@pytest.mark.parametrize("subbands", [None, 2])
@pytest.mark.filterwarnings("error")
def test_the_factor_multiplies_the_odds_of_the_loss_and_changes_nothing_else(subbands):
    Path("s.toml").write_text("[posterior]\nbound_factor = 4")
    plain, wary = (
        BaseStation("posterior", first_pilots()[3], site=site, subbands=subbands).update(
            [17] * subbands if subbands else 17, 0.4
        )
        for site in (None, "s.toml")
    )
    assert (1 / wary.precision_bound - 1) == pytest.approx(4 / plain.precision_bound - 4)
    assert wary.covariance.equal(plain.covariance)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[posterior]\nweight = 1", "did you mean 'weights'"),
        ("[posterior]\nbound_factor = -1", "above 0"),
        ("[posterior]\nbound_factor = [1]", "a number"),
        ("[posterior]\nbound_factor = '1'", "without quotes"),
        ("[tracker]\nweights = [1]", "list of 4"),
        ("[tracker]\nweights = [1, nan, 1, 1]", "list of 4"),
        ("[posterio]\nweights = 1", "did you mean 'posterior'"),
    ],
)
def test_a_bad_file_is_refused(text, cause):
    Path("s.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_site("s.toml")
