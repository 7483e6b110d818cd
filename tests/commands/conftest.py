import pyarrow.csv
import pytest

from tests.commands.shop_log import LOG


@pytest.fixture
def log(panpriv):
    pyarrow.csv.write_csv(LOG, "in.csv")
