import inspect

import pytest
from helpers import EXAMPLES

from nnbsde import Contract, InputError
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms import numbers
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.contract_file import read_contract_file
from nnbsde.finance.terms.summary import contract_summary

CONTRACT = """\
valuation_date: 2027-01-04
maturity: 2028-01-04
rate: 0.01
assets:
  Société: {spot: 90.5, volatility: [0.1, 0.4]}
  NO: {spot: 80, volatility: 0.2}
correlation: [-0.5, 0.5]
payoff: max(Société - NO, 0)
book: book.csv
"""
BOOK = """\
asset,type,strike,maturity,quantity
Société,call,90.5,0.5,1000
NO,put,80,2027-04-25,-2.5
"""


@pytest.fixture
def read(tmp_path):
    def read(contract=CONTRACT, book=BOOK, encoding="utf-8"):
        (tmp_path / "trade.yaml").write_bytes(contract.encode(encoding))
        (tmp_path / "book.csv").write_bytes(book.encode(encoding))
        return contract_summary(read_contract_file(tmp_path / "trade.yaml", read_terms))

    return read


def test_the_clean_file(read):
    summary = read()
    assert ("NO", "spot 80, dividend 0%, volatility 20%") in summary
    assert (
        "position",
        f"-2.5 put on NO, strike 80, at {111 / 365:g} years (2027-04-25)",
    ) in summary
    assert ("maturity", "1 year (2028-01-04)") in summary


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(CONTRACT.replace("\n", newline), BOOK.replace("\n", newline), encoding) == read()


def test_a_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(encoding="cp1252") == read()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.2}", "20%}"),
        ("[0.1, 0.4]", "[10 %, 4e-1]"),
        ("rate: 0.01", "RATE: 1e-2"),
        ("rate: 0.01", "Rate: 0,01"),
        ("spot", "Spot"),
        ("  ", "\t"),
        ("valuation_date: 2027-01-04", "Valuation Date: 4 Jan 2027"),
        ("maturity: 2028-01-04", "maturity: 1\nformat: 1"),
        ("[-0.5, 0.5]", "{'no, SOCIÉTÉ': [-50%, 50%]}"),
        ("[-0.5, 0.5]", "{NO: {Société: [-0.5, 0.5]}}"),
        ("[-0.5, 0.5]", "[[1, [-0.5, 0.5]], [[-0.5, 0.5], 1]]"),
    ],
)
def test_contracts_as_people_type_them(read, old, new):
    assert read(CONTRACT.replace(old, new)) == read()


@pytest.mark.parametrize(
    "book",
    [
        BOOK.replace(",", ";").replace(".", ","),
        BOOK.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        BOOK.replace("1000", '"1,000"'),
        BOOK.replace(",", "\t"),
        BOOK.replace(",", " , "),
        BOOK.upper(),
        "Positions, January\n\n" + BOOK.replace("\n", "\n,,,,\n\n"),
        "sep=;\n" + BOOK.replace(",", ";"),
        BOOK.replace("2027-04-25", "25/04/2027").replace("-2.5", "(2.5)"),
        BOOK.replace("é", "e\u0301").replace("\n", ",\n"),
    ],
)
def test_books_as_people_save_them(read, book):
    assert read(book=book) == read()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2}", "20}", r"assets.NO.volatility: 20 is ambiguous; write 20% or 0.2"),
        ("0.01", "5", "rate: 5 is ambiguous"),
        ("2028-01-04", "03/04/2028", "maturity: '03/04/2028' is ambiguous"),
        ("2028-01-04", "2028-02-30", "not in the calendar"),
        ("2028-01-04", "2026-01-04", "in the past"),
        ("2028-01-04", "0.4", "before the book's last date"),
        ("valuation_date: 2027-01-04\n", "", "needs a valuation_date"),
        ("[0.1, 0.4]", "[0.4, 0.1]", "Société.volatility: the band is reversed"),
        ("[0.1, 0.4]", "[0,1, 0,4]", "decimal points"),
        ("90.5", "90,5", "decimals with a point"),
        ("90.5", ".nan", "spot must be a finite number"),
        ("90.5", "1e999", "spot must be a finite number"),
        ("90.5", "-1", "spot must be positive"),
        ("rate", "rates", "unknown key 'rates'; did you mean 'rate'"),
        ("volatility: 0.2", "volatilty: 0.2", "did you mean 'volatility'"),
        ("rate: 0.01", "rate: 0.01\nrate: 0.02", "line 4.*given twice"),
        ("rate: 0.01", "rate: [", "not valid YAML"),
        ("rate: 0.01", "format: 2", "upgrade nnbsde"),
        ("rate: 0.01", "fixings: 4", "no formula uses any of"),
        ("rate: 0.01", "exercise: american", "price the book separately"),
        ("rate: 0.01", "knock_out: {asset: NO, above: 70}", "already past"),
        ("rate: 0.01", "rate: !!python/object/apply:os.getpid []", "rate must be a finite number"),
        ("[-0.5, 0.5]", "[-0.5, 1.5]", "between -1 and 1"),
        ("book.csv", "missing.csv", "cannot read .*missing.csv"),
        pytest.param("0.01", "[" * 500 + "]" * 500, "nested more than", id="deep"),
    ],
)
def test_what_is_refused_in_a_contract(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CONTRACT.replace(old, new))


@pytest.mark.parametrize(
    ("book", "message"),
    [
        ("asset;type;strike;maturity;quantity\nNO;call;80;1;1.000", "line 2: quantity.*ambiguous"),
        ('asset,type,strike,maturity,quantity\nNO,call,80,1,"1,000"', "ambiguous"),
        (BOOK.replace("2027-04-25", "03/04/2027"), "line 3: maturity.*ambiguous"),
        (BOOK.replace("90.5", "90,5"), "under no column"),
        (BOOK.replace("call", "cal"), "did you mean 'call'"),
        (BOOK.replace("NO,", "BOLT,"), "unknown asset 'BOLT'"),
        (BOOK.replace("quantity", "quantity,barrier"), "unknown column 'barrier'"),
        (BOOK.replace(",1000", ""), "quantity is missing"),
        (BOOK.replace("1000", "inf"), "finite"),
        ("asset,type,strike,maturity,quantity\n", "no positions"),
        ("", "no header"),
        pytest.param(BOOK + "NO,put,80,1,1\n" * 10_000, "over the limit of 10000", id="long"),
    ],
)
def test_what_is_refused_in_a_book(read, book, message):
    with pytest.raises(InputError, match=message):
        read(book=book)


def test_limits_on_assets_and_aliases(read):
    assets = {f"S{i}": {"spot": 1, "volatility": 0.2} for i in range(501)}
    with pytest.raises(InputError, match="limit of 500"):
        Contract(assets=assets, payoff="S0", maturity=1)
    with pytest.raises(InputError, match="limited to 30 assets"):
        Contract(assets=dict(list(assets.items())[:31]), correlation=[0, 1], payoff="1", maturity=1)
    levels = ", ".join(f"&a{i + 1} [{', '.join([f'*a{i}'] * 9)}]" for i in range(12))
    with pytest.raises(InputError, match="more than"):
        read(CONTRACT.replace("[-0.5, 0.5]", f"[&a0 [1], {levels}]"))


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1 234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("0,125", 0.125),
        ("7%", 0.07),
        ("25 bps", 0.0025),
        ("($1,234.50)", -1234.5),
        ("-$5", -5),
    ],
)
def test_number_spellings(text, number):
    assert numbers.written(text, "x").value == number


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_is_rebuilt_from_its_stated_terms(path):
    terms = terms_of(Contract.from_file(path))
    assert contract_summary(read_terms(**terms.stated)) == contract_summary(terms)


def test_a_contract_takes_the_keys_of_a_file_with_the_same_defaults():
    def defaults(function):
        return {name: p.default for name, p in inspect.signature(function).parameters.items()}

    assert defaults(Contract) == defaults(read_terms)


@pytest.mark.parametrize(
    ("mark", "with_point", "with_comma"),
    [
        ("POINT", 1.234, 1234),
        ("COMMA", 1234, 1.234),
        ("LIKELY_POINT", 1.234, None),
        ("UNKNOWN", None, None),
    ],
)
def test_one_mark_before_three_digits_is_read_as_its_source_allows(mark, with_point, with_comma):
    for text, expected in (("1.234", with_point), ("1,234", with_comma)):
        if expected is None:
            with pytest.raises(InputError, match=r"ambiguous; write 1234 or 1\.2340"):
                numbers.number(text, "x", numbers.DecimalMark[mark])
        else:
            assert numbers.number(text, "x", numbers.DecimalMark[mark]) == expected
