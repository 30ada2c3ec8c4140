"""Every row of a book is priced, or recognisably no position, or refused by its line."""

import csv
import random
import re
import zipfile
from dataclasses import astuple
from datetime import datetime

import openpyxl
import pytest
from helpers import black_scholes, run_in_process

import nnbsde
from nnbsde import InputError, InputWarning
from nnbsde.finance.desk.netting import leg_by_leg
from nnbsde.finance.terms.contract import read_terms

pytestmark = pytest.mark.filterwarnings("error::nnbsde.InputWarning")

ASSETS = {"ACME": {"spot": 90, "volatility": [0.1, 0.4]}, "BRK.B": {"spot": 400, "volatility": 0.2}}
JUNE = round(182 / 365, 12)
HEADER = "asset,type,strike,maturity,quantity"
LONG, SHORT = "ACME,call,90,2027-06-18,200", "ACME,call,100,2027-06-18,-200"
SPREAD = [(0, "call", 90, JUNE, 200), (0, "call", 100, JUNE, -200)]
HEDGED = [*SPREAD, (0, "stock", 0, JUNE, -50)]
PUT = {"symbol": "ACME270618P00090000", "quantity": 1, "multiplier": 100}
EXPORT = """\
Open positions as of 18-Dec-26

Account,Symbol,Put/Call,Strike,Expiry,Side,Qty,Multiplier,Avg Price,Market Value
A-1,ACME,C,90,18-Jun-27,Buy,2,100,7.35,"1,470.00"
A-1,ACME,C,100,20270618,Sell,2,100,3.10,-620.00
A-1,ACME,Stock,,,Sell,50,1,90.00,"-4,500.00"
Total,,,,,,,,,"-3,650.00"
"""


def terms_with(book, **changes):
    return read_terms(**{"assets": ASSETS, "valuation_date": "2026-12-18", "book": book} | changes)


def plain(terms):
    return [astuple(leg)[:5] for leg in terms.positions]


@pytest.fixture
def terms(tmp_path):
    def terms(*lines, **options):
        (tmp_path / "book.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return terms_with({"file": tmp_path / "book.csv", **options})

    return terms


@pytest.fixture
def read(terms):
    return lambda *lines, **options: plain(terms(*lines, **options))


@pytest.mark.parametrize(
    "lines",
    [
        (f"id,{HEADER}", f"T1,{LONG}", f"#2,{SHORT}"),
        (f"#,{HEADER}", f"# 1,{LONG}", f"#N/A,{SHORT}"),
        (f"note,{HEADER}", f"# long leg,{LONG}", f"Total return hedge,{SHORT}"),
        (f"# {HEADER}", LONG, SHORT),
        (HEADER, "# hedges, added later, see, the, desk, file", LONG, "#ACME,put,80,1,1", SHORT),
        (f"{HEADER},note", f'{LONG},"first line', 'second, third, line"', f'{SHORT},5" screen'),
        (f"note,{HEADER}", '"first line', f'second",{LONG}', f",{SHORT}"),
        (
            HEADER,
            "Options",
            LONG,
            HEADER,
            SHORT,
            "Grand Total,,,,0",
            "Prices are delayed, as ever.",
        ),
        (f"desk,{HEADER}", f"X,{LONG}", f"X,{SHORT}", "Subtotal,ACME,,,,0", "X Total,,,,,0"),
        (HEADER, LONG, SHORT, "Cash & Cash Investments,--,--,--,--"),
        (HEADER, 'ACME,call,100%,="20270618",200', "ACME,call,$100,182d,(200)"),
    ],
)
def test_no_position_is_lost_and_nothing_else_is_priced(read, lines):
    assert read(*lines) == SPREAD


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ((f"{HEADER},note", f'{LONG},"long leg', f"{SHORT},short leg"), "line 2 opens a quote"),
        ((f"{HEADER},note", f"{LONG},", f'{SHORT},"short leg'), "line 3 opens a quote"),
        ((f"{HEADER},note", f'{LONG},"long', f'{SHORT},"short"'), "line 2 opens a quote"),
        ((f"{HEADER},note", f'{LONG},"long', f'{SHORT},5"'), "line 2 opens a quote"),
        ((f"id,{HEADER}", f'"1,{LONG}', f'2",{SHORT}'), "line 2 opens a quote"),
        ((f"{HEADER},note", LONG, '# see,"this', f'{SHORT},x"'), "line 3 opens a quote"),
        ((f"{HEADER},note", f'{LONG},"', *[SHORT] * 9000), "line 2 opens a quote"),
        ((LONG, HEADER, SHORT), "line 1 is a position above the header"),
        ((HEADER, LONG, "#N/A,call,100,0.5,-1"), "line 3: unknown asset '#N/A'"),
        ((HEADER, LONG, "#REF!,#REF!,#REF!,#REF!,#REF!"), "line 3: unknown asset"),
        ((f"id,{HEADER}", f"1,{LONG}", "#2,ACME,call,100,0.5,"), "line 3: quantity is missing"),
        ((f"id,{HEADER}", f"1,{LONG}", "#2,BOLT,swap,,1,1"), "line 3: unknown asset"),
        ((HEADER, LONG, f"#2,{SHORT}"), "line 3 has a value under no column"),
        ((HEADER, LONG, SHORT.replace(",", ";")), "line 3: unknown asset"),
        ((HEADER, LONG, f'"{SHORT}"'), "line 3: unknown asset"),
        ((HEADER, LONG, "sold 200 ACME calls at 100"), "line 3: unknown asset"),
        ((HEADER, LONG, "BRK B\tC\t400\t0.5\t1"), "line 3: unknown asset"),
        ((HEADER, LONG, "Total Energies,,,,100"), "line 3: unknown asset"),
        ((HEADER, LONG, "ACME,call,90,46556,1"), "line 3: .* a spreadsheet's number for a date"),
        ((HEADER, LONG, "ACME"), "line 3: quantity is missing"),
        ((HEADER, LONG, "Total,call,100,0.5,-1"), "line 3: unknown asset 'Total'"),
        ((HEADER, LONG, "ACME,,100,0.5,-1"), "line 3: type is missing"),
        ((HEADER, LONG, "Symbol,Qty,Strike", "ACME,5,90"), "line 3"),
    ],
)
def test_a_row_that_cannot_be_priced_is_refused_by_its_line(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_stray_characters_never_lose_a_row_in_silence(terms):
    draw, n_read = random.Random(0), 0
    rows = [f"T{i},ACME,call,{90 + i},0.5,{i},leg {i}" for i in range(1, 5)]
    for _ in range(400):
        text = list("\n".join(rows))
        for _ in range(draw.randint(1, 3)):
            starts = [0, *(i + 1 for i, c in enumerate(text) if c in ",\n")]
            text.insert(draw.choice([*starts, len(text)]), draw.choice('""#\'; '))
        try:
            found = terms(f"id,{HEADER},note", "".join(text))
        except InputError as error:
            assert ", line " in str(error)
        else:
            assert [leg.quantity for leg in found.positions] == [1, 2, 3, 4]
            n_read += 1
    assert n_read > 50


def test_the_order_of_the_columns_does_not_matter(read):
    rows, draw = list(csv.reader(EXPORT.splitlines()[2:])), random.Random(1)
    for _ in range(20):
        order = draw.sample(range(10), 10)
        assert read(*(";".join(row[i] for i in order) for row in rows)) == HEDGED


def test_a_company_may_be_called_total(read):
    assert read(f"name,{HEADER}", f",{LONG}", f",{SHORT}", "TOTAL,ACME,stock,,,-50") == HEDGED
    with pytest.raises(InputError, match="line 3: type is missing"):
        read(f"name,{HEADER}", f",{LONG}", "TOTAL,ACME,,,,-50")
    assert read("desk,Symbol,Qty", "Total,ACME270618C00090000,2", multiplier=100) == SPREAD[:1]


def test_an_asset_may_be_called_total(tmp_path):
    (tmp_path / "b.csv").write_text(f"{HEADER}\nTOTAL,stock,,,5\nTOTAL,,,,7\nTOTAL,c,50,1,1\n")
    assets = {"TOTAL": {"spot": 50, "volatility": 0.2}}
    legs = terms_with(tmp_path / "b.csv", assets=assets).positions
    assert [leg.quantity for leg in legs] == [5, 7, 1]


@pytest.mark.parametrize(
    "export",
    [
        EXPORT,
        """Ticker;Sec Type;Right;Strike Price;Expiration Date;Long/Short;Contracts;Mult;Last
        ACME;OPT;Call;90,0;18.06.2027;LONG;2;100;7,35
        ACME;OPT;Call;100,0;18.06.27;SHORT;2;100;3,10
        ACME;STK;;0;;SHORT;50;;90,00""",
        """UnderlyingSymbol,Symbol,AssetClass,Position,Multiplier,CurrencyPrimary,FifoPnlUnrealized
        ACME,ACME  270618C00090000,OPT,2,100,USD,12
        ACME,ACMEW270618C00100000,OPT,-2,100,USD,-3
        ACME,ACME,STK,-50,1,USD,0""",
        """Symbol,Description,Quantity,Contract Size,Type,Today's Gain/Loss Dollar,% Of Account
        -ACME270618C90,ACME JUN 18 2027 $90 CALL,2,100,Margin,$1.00,1%
        ACME 06/18/2027 100.00 C,CALL ACME INC,-2,100,Margin,$1.00,1%
        ACME,ACME INC,-50,--,Margin,$1.00,1%
        Account Total,,,,,$3.00,""",
        """Symbol,Qty (Quantity),Mkt Val (Market Value),Mult,PV,Security Type,
        ACME 18JUN27 90 C,2,$1.00,100,1,Option,
        ACME 18JUN27 100 C,-2,$1.00,100,1,Option,
        ACME,-50,$1.00,1,1,Equity,
        ,,$3.00,,3,,""",
        """Underlying|Instrument|P/C|Strike %|Expiry (days)|Position|Units|Style
        acme|Option|c|100|182|Long|200|European
        acme|Option|c|111.11111111111111|182|Short|200|European
        acme|Stock||||Short|50|""",
        """Symbol\tCall/Put\tStrike\tExp Date\tB/S\tQty\tMultiplier
        ACME\tC\t90\t6/18/27\tB\t+2\t100
        ACME\tC\t100\tFri, 18JUN2027 16:00\tS\t-2\t100
        ACME\tN/A\tN/A\tN/A\t\t-50\t1""",
    ],
)
def test_exports_are_read_as_they_are(read, export):
    assert read(*(line.strip(" ") for line in export.splitlines())) == HEDGED


def test_what_was_left_out_is_said(terms):
    assert terms(EXPORT).notes == [
        "ignored columns: Account, Avg Price, Market Value",
        "left out as no position: line 7 (a total)",
    ]
    assert (
        terms(EXPORT.replace("Stock", "")).notes[2].endswith("no type, strike or maturity: line 6")
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Buy,2", "Buy,-2", "line 4: the side 'Buy' contradicts"),
        ("Buy,2", "Long,(2)", "line 4: the side 'Long' contradicts"),
        ("Sell,2,", "Sell,+2,", "line 5: the side 'Sell' contradicts"),
        ("Sell,2,", "Sell,-2,", "line 6: the side 'Sell' contradicts"),
        ("Sell,2,", ",2,", "line 5: side is missing"),
        ("Sell,2,", "Hold,2,", "line 5: side must be buy"),
        ("Buy,2,100", "Buy,2,", "line 4: multiplier is missing"),
        ("Buy,2,100", "Buy,2,0", "line 4: multiplier must be positive"),
        ("Buy,2", "Buy,2%", "line 4: quantity.*percentage"),
        ("Buy,2", "Buy,$2000", "line 4: quantity.*amount of money"),
        ("50,1,", "50,100,", "line 6: stock with a multiplier"),
        ("Stock,,", "Stock,90,", "line 6: stock has no strike"),
        ("Stock", "Future", "line 6: unknown type 'Future'"),
        ("A-1,ACME,Stock", "ACME Jun 90 Call,ACME,", "line 6: type is missing"),
        ("ACME,C,90", "ACME270618P00090000,C,90", "line 4: .* type as both"),
        ("ACME,C,90", "ACME270618C00095000,C,90", "line 4: .* strike as both"),
        ("ACME,C,90", "ACME270617C00090000,C,90", "line 4: .* maturity as both"),
        ("ACME,C,90", "ACME1 270618C00090000,C,90", "line 4: .*marks an adjusted contract"),
        ("18-Jun-27", "18-Jun-26", "line 4: maturity.*in the past"),
        ("18-Jun-27", "06/07/27", "ambiguous; write 2027-06-07 or 2027-07-06"),
        ("18-Jun-27", "6/27", "line 4: maturity"),
        ("Account", "Underlying", "line 4: .* asset as both"),
        ("Avg Price", "Contracts", "line 4: .* quantity as both"),
        ("Avg Price", "Currency", "line 5 is in 3.10, but earlier"),
        ("Account", "Exercise Style", "line 4: unknown style"),
        ("Qty", "Shares", "Shares with a multiplier"),
        ("Qty", "Amount", "unknown column 'Amount'"),
        ("Strike", "Strke", "did you mean 'strike'"),
    ],
)
def test_an_export_that_could_mean_something_else_is_refused(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(EXPORT.replace(old, new))


@pytest.mark.parametrize(
    "name",
    [
        "Barrier",
        "Barrier Price",
        "KO Level",
        "Notional",
        "Start Date",
        "Status",
        "Cap",
        "Qty (000s)",
    ],
)
def test_an_unknown_column_is_refused_until_it_is_ignored(read, name):
    export = EXPORT.replace("Avg Price", name)
    with pytest.raises(InputError, match=re.escape(f"columns: {{'{name}': ignore}}")):
        read(export)
    assert read(export, columns={name: "ignore"}) == HEDGED


def test_columns_can_be_mapped(read):
    lines = "Titel,Art,Basispreis,DTE,Anzahl", "ACME,C,90,182,2", "ACME,C,100,182,-2"
    roles = dict(zip(lines[0].split(","), HEADER.split(","), strict=True))
    with pytest.raises(InputError, match=r"no header row.*columns:"):
        read(*lines)
    assert read(*lines, columns=roles, multiplier=100) == SPREAD
    with pytest.raises(InputError, match="no such column"):
        read(*lines, columns=roles | {"Richtung": "side"})


def test_a_missing_multiplier_is_never_assumed_in_silence(read):
    with pytest.warns(InputWarning, match="on 100 of its asset") as caught:
        legs = read("Symbol,Qty", "BRKB  270618P00402500,3", "BRKB270618C00400000,1", "BRK B,7")
    assert len(caught) == 1
    assert [leg[1:3] + leg[4:] for leg in legs] == [
        ("put", 402.5, 300),
        ("call", 400, 100),
        ("stock", 0, 7),
    ]
    with pytest.warns(InputWarning, match="on 1 of its asset"):
        assert read(HEADER.replace("quantity", "Contracts"), LONG, SHORT) == SPREAD
    assert read("Symbol,Qty", "BRKB270618P00402500,3", multiplier=10)[0][4] == 30


@pytest.mark.parametrize(
    ("title", "other", "options", "days"),
    [
        ("", "06/18/2027", {}, 76),
        ("", "18/06/2027", {}, 106),
        ("As of 12/18/26", "2027-06-18", {}, 76),
        ("", "2027-06-18", {"dates": "day/month/year"}, 106),
        ("As of 18/12/26", "06/18/2027", {}, None),
        ("", "04/04/2027", {}, None),
    ],
)
def test_the_order_of_a_date_comes_from_the_rest_of_the_file(read, title, other, options, days):
    lines = title, HEADER, "ACME,call,90,03/04/2027,1", f"ACME,put,90,{other},1"
    if days is None:
        with pytest.raises(InputError, match=r"line 3: maturity.*ambiguous"):
            read(*lines, **options)
    else:
        assert read(*lines, **options)[0][3] == pytest.approx(days / 365)


def test_prices_show_the_decimal_mark(read):
    assert read(f"{HEADER},price", 'ACME,call,90,1,"1,000",7.35')[0][4] == 1000


def test_a_list_of_positions_takes_the_same_names():
    option = {"Symbol": "ACME", "right": "C", "expiry": 20270618, "qty": 2, "multiplier": 100}
    book = [option | {"strike": "100%", "side": "buy"}, option | {"strike": 100, "side": "sell"}]
    terms = terms_with([*book, {"asset": "ACME", "type": "stock", "quantity": -50}])
    assert plain(terms) == HEDGED
    assert read_terms(**terms.stated).positions == terms.positions
    with pytest.raises(InputError, match="position 1: unknown key 'barrier'"):
        terms_with([book[0] | {"barrier": 120}])


class TestWorkbooks:
    @pytest.fixture
    def workbook(self):
        workbook = openpyxl.Workbook()
        workbook.active.append(["Read me first"])
        sheet = workbook.create_sheet("Positions")
        sheet.append(["Risk report"])
        sheet.append([])
        sheet.append([None, "Symbol", "Put/Call", "Strike", "Expiry", "Qty", "Multiplier"])
        sheet.append([None, "ACME", "C", 1, datetime(2027, 6, 18), 2, 100])
        sheet.append([None, "ACME", "C", 100.0, 20270618, -2, 100])
        sheet.append([None, "ACME", "Stock", None, None, -50, 1])
        sheet.append([None, "Total", None, None, None, "=SUM(F4:F6)"])
        sheet["D4"].number_format = "0%"
        sheet.row_dimensions[5].hidden = True
        return workbook

    @pytest.fixture
    def read(self, workbook, tmp_path):
        def read(**options):
            workbook.save(tmp_path / "book.xlsx")
            terms = terms_with({"file": tmp_path / "book.xlsx", **options})
            return plain(terms)

        return read

    def test_cells_are_read_as_they_are_shown(self, workbook, read):
        assert read() == HEDGED
        workbook["Positions"]["D5"] = 100.125
        assert read()[1][2] == 100.125

    def test_a_formula_that_was_never_calculated_is_no_empty_cell(self, workbook, read):
        workbook["Positions"]["G6"] = "=10*10"
        with pytest.raises(InputError, match=r"sheet Positions, row 6: the formula .* in cell G6"):
            read()

    @pytest.mark.parametrize(("flag", "is_refused"), [("1", True), ("0", False)])
    def test_a_stored_zero_is_no_result_if_the_file_asks_to_be_calculated(
        self, flag, is_refused, workbook, tmp_path
    ):
        workbook["Positions"]["F4"] = "=1-1"
        workbook.save(tmp_path / "a.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "a.xlsx") as old,
            zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
        ):
            for name in old.namelist():
                text = re.sub("<v ?/>|<v></v>", "<v>0</v>", old.read(name).decode())
                new.writestr(name, text.replace('OnLoad="1"', f'OnLoad="{flag}"'))
        if is_refused:  # and the total's formula is no matter
            with pytest.raises(InputError, match="=1-1 in cell F4 was never calculated"):
                terms_with(tmp_path / "b.xlsx")
        else:
            assert terms_with(tmp_path / "b.xlsx").positions[0].quantity == 0

    @pytest.mark.parametrize(
        ("cell", "value", "number_format", "expected"),
        [
            ("E4", 3, '0"M"', (90, 0.25, 200)),
            ("E4", 73, r"0\ \d\a\y\s", (90, 0.2, 200)),
            ("D4", 110, '0.0"%"_)', (99, JUNE, 200)),
            ("D4", 110, r"[Blue]General\%", (99, JUNE, 200)),
            ("D4", 95, '[$$-409]#,##0.00" USD"', (95, JUNE, 200)),
            ("F4", -3, '0" lots";(0" lots")', (90, JUNE, -300)),
            ("F4", 5000, '0,"k"', (90, JUNE, 500_000)),
        ],
    )
    def test_a_format_may_add_a_unit(self, cell, value, number_format, expected, workbook, read):
        workbook["Positions"][cell] = value
        workbook["Positions"][cell].number_format = number_format
        assert read()[0][2:] == expected

    def test_a_unit_that_no_term_takes_is_refused(self, workbook, read):
        workbook["Positions"]["F4"].number_format = '0"k"'
        with pytest.raises(InputError, match=r"row 4: quantity .*'2k'"):
            read()

    def test_two_sheets_of_positions_need_a_choice(self, workbook, read):
        workbook.copy_worksheet(workbook["Positions"])
        with pytest.raises(InputError, match="sheet: NAME"):
            read()
        assert read(sheet="Positions Copy") == HEDGED

    @pytest.mark.parametrize(("size", "message"), [(9, "not a readable"), (2**27, "too many")])
    def test_other_archives_are_refused(self, tmp_path, size, message):
        with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/workbook.xml", bytes(size))
        with pytest.raises(InputError, match=message):
            terms_with(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("book", "upper", "lower", "allowance"),
    [
        (EXPORT, -3269.7, -4140.8, 0.5),
        (f"id,{HEADER}\nT1,ACME,call,90,0.5,1\n#2,ACME,call,100,0.5,-1", 6.154, 1.797, 0.003),
        (f"{HEADER}\nACME,call,100%,6M,1\nACME,call,100,0.5,-1", 6.154, 1.797, 0.003),
    ],
)
def test_books_have_the_prices_of_what_was_meant(tmp_path, capsys, book, upper, lower, allowance):
    (tmp_path / "book.csv").write_text(book)
    (tmp_path / "trade.yaml").write_text(
        "rate: 5%\nvaluation_date: 2026-12-18\nbook: {file: book.csv}\n"
        "assets: {ACME: {spot: 90, volatility: [10%, 40%]}}"
    )
    assert run_in_process("grid", tmp_path / "trade.yaml", "--nodes", 601) == 0
    prices = [float(line.split()[2]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert prices == pytest.approx([upper, lower], abs=allowance)


def test_stock_is_worth_its_spot_whatever_it_yields():
    terms = {"assets": {"S": {"spot": 90, "volatility": 0.2, "dividend": "6%"}}, "rate": "3%"}
    stock = {"asset": "S", "type": "stock", "quantity": 2}
    call = {"asset": "S", "type": "call", "strike": 90, "maturity": 2, "quantity": 1}
    hedged = nnbsde.Contract(**terms, book=[stock, call])
    expected = 180 + black_scholes(90, 90, 0.2, 2, 0.03, 0.06)
    assert leg_by_leg(hedged, "upper") == pytest.approx(expected)
    assert nnbsde.finite_difference(hedged, n_nodes=301).value(90) == pytest.approx(expected, 1e-4)
    alone = nnbsde.finite_difference(
        nnbsde.Contract(**terms, book=[stock], maturity=1), n_nodes=301
    )
    assert alone.delta(90) == pytest.approx(2, 1e-4)
    with pytest.raises(InputError, match="maturity is missing"):
        nnbsde.Contract(**terms, book=[stock])
    with pytest.raises(InputError, match="would cancel the book's stock"):
        nnbsde.Contract(**terms, book=[stock, call], knock_out={"above": 150})


class TestListedOptions:
    def test_an_american_option_is_refused_or_doubted_only_if_it_is_worth_more(self):
        with pytest.raises(InputError, match=r"position 1: .* this American one is worth more"):
            terms_with([PUT | {"style": "American"}], rate="3%")
        with pytest.warns(InputWarning, match="position 1 is American by its symbol"):
            terms_with([PUT], rate="3%")
        call = PUT | {"symbol": "ACME270618C00090000", "style": "A"}
        assert not terms_with([call, PUT | {"style": "E"}], rate="3%").doubts
        assert not terms_with([PUT]).doubts

    def test_weekly_roots_and_coins(self):
        assets = {name: {"spot": 5000, "volatility": 0.2} for name in ("^NDX", "ETH", "GOOG")}
        rows = [PUT | {"symbol": s} for s in ("NDXP270618P05000000", "ETH-18JUN27-5000-C")]
        found = plain(terms_with(rows, assets=assets, rate="3%"))
        assert found == [(0, "put", 5000, JUNE, 100), (1, "call", 5000, JUNE, 100)]
        with pytest.raises(InputError, match="unknown asset 'GOOGL'"):
            terms_with([PUT | {"symbol": "GOOGL270618P05000000"}], assets=assets)

    def test_a_ticker_that_is_a_month_is_no_date(self, tmp_path):
        (tmp_path / "b.csv").write_text("asset,quantity,price\nNOV,10,25\nNOV,12,2027")
        assets = {"NOV": {"spot": 25, "volatility": 0.2}}
        assert len(terms_with(tmp_path / "b.csv", assets=assets, maturity=1).positions) == 2

    def test_a_date_takes_its_year_from_a_heading_or_is_refused(self, read):
        rows = [row.replace("2027-06-18", "Jun 18") for row in (LONG, SHORT)]
        for heading in ('"June 18, 2027"', "June 18, 2027", "Expiry:,2027-06-18"):
            assert read(HEADER, heading, *rows) == SPREAD
        for heading in ("", "2027-07-16"):
            with pytest.raises(InputError, match="line 3: maturity: 'Jun 18' has no year"):
                read(HEADER, heading, *rows)
