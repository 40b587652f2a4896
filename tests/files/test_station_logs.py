"""A study's saved log, rewritten in the forms that base stations use."""

import csv
import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from ccm_torch import InputError, run_study
from ccm_torch.core.linalg import unit_trace
from tests.seeds import generator
from tests.support import few_paths, read_log

pytestmark = pytest.mark.usefixtures("no_plots")

USERS, ROUNDS = 3, 12
NAMES = [
    ("0", "1", "2"),
    ("4601", "46e2", "4e21"),
    ("0x4601", "0x4602", "0x4603"),
    ("007", "08", "9"),
    ("Zoë", "ue 1.1", "ue 12"),
]
SPELLINGS = [
    ("i11", "i12", "i13", "i2"),
    ("i1_0", "i1_1", "i1_2", "i2"),
    ("i1[0]", "i1[1]", "i1[2]", "I2"),
    ("i_1_1", "i_1_2", "i_1_3", "i_2"),
]


@cache
def saved():
    """Pilots and rows, with both ranks."""
    np.save("h.npy", few_paths(USERS, rows=2).numpy())
    handsets = {"cqi_table": 2, "max_rank": 2, "data_snr_db": 30}
    run_study(
        channels="h.npy",
        methods="baseline",
        rounds=ROUNDS,
        save_log=True,
        out="s",
        workers=1,
        **handsets,
    )
    with Path("s/logs/baseline.csv").open() as stream:
        rows = [{name: int(cell) for name, cell in row.items()} for row in csv.DictReader(stream)]
    assert {row["ri"] for row in rows} == {1, 2}
    return dict(np.load("s/logs/baseline.npz")), rows


def read(rows, name="log.csv", pilots=None, delimiter=",", **options):
    np.save("Q.npy", saved()[0]["Q"] if pilots is None else pilots)
    with Path(name).open("w", encoding="utf-8", newline="") as stream:
        if name.endswith(".log"):
            lines = (" ".join(f"{key}={cell}" for key, cell in row.items()) for row in rows)
            stream.writelines(f"[SCHED] [D] Slot events:\n- CSI: {line}\n" for line in lines)
        else:
            writer = csv.DictWriter(stream, rows[0], delimiter=delimiter)
            writer.writeheader(), writer.writerows(rows)
    return read_log(Path(name), pilots="Q.npy", cqi_table=2, **options)


def assert_saved(log, lost=()):
    expected, received = saved()[0], np.ones((USERS, ROUNDS), bool)
    for place in lost:
        received[place] = False
    np.testing.assert_array_equal(log.feedback.received, received)
    np.testing.assert_array_equal(log.pilots, expected["Q"])
    for found, name in zip(
        (log.feedback.pmi, log.feedback.cqi, log.feedback.ranks),
        ("pmi", "cqi_index", "ri"),
        strict=True,
    ):
        np.testing.assert_array_equal(found[received], expected[name][received])


def rewritten(rng):
    """Rows, the arguments that read them, the users' names and the lost reports."""

    def pick(*options):
        return options[rng.integers(len(options))]

    per_frame, names, spelling = pick(10, 20, 40), pick(*NAMES), pick(*SPELLINGS, None)
    periods = pick(5, 10, 20, 80, 640) * np.array(pick((1, 1, 1), (1, 1, 1), (1, 2, 4)))
    starts = pick(100, 1020, 1023) * per_frame + np.sort(
        rng.integers(periods[0], size=USERS) * pick(0, 1)
    )
    time, mark = (
        pick("round", "slot", "wrapping", "frame", "dotted"),
        pick("", ",", ".", "\xa0", "'"),
    )
    user, rank, base = pick("rnti", "user"), pick("ri", "RI", "rank", "nLayers"), pick(0, 1)
    lost = {(rng.integers(USERS), rng.integers(1, ROUNDS - 1)) for _ in range(pick(0, 3))}
    quote, cqi, timed = pick("{}", "{}", "'{}'", '="{}"', "\xa0{}"), pick("cqi", "wb_cqi_1tb"), []
    for row in saved()[1]:
        if (k := row["user"], t := row["round"] - 1) in lost:
            continue
        frame, slot = divmod(now := starts[k] + t * periods[k], per_frame)
        cells = {user: names[k]} | {
            "round": {"round": t + 1},
            "slot": {"slot": f"{now:,}".replace(",", mark)},
            "wrapping": {"slot": f"{now % (1024 * per_frame):,}".replace(",", mark)},
            "frame": {"sfn": frame % 1024, "slot": slot},
            "dotted": {"slot": f"{frame % 1024}.{slot}"},
        }[time]
        parts = [row[part] for part in SPELLINGS[0]]
        x1 = (parts[0] << 3 | parts[1]) << 2 * (row["ri"] - 1) | parts[2]
        pmi = (
            dict(zip(spelling, parts, strict=True))
            if spelling
            else {"pmi_x1": x1, "pmi_x2": parts[3]}
        )
        report = {rank: row["ri"] - 1 + base, **pmi, cqi: row["cqi_index"]}
        timed.append((now, cells | {name: quote.format(x) for name, x in report.items()}))
    if pick(True, False):
        timed.sort(key=lambda pair: pair[0])
    plain = quote == "{}" and not mark and names != NAMES[-1] and spelling != SPELLINGS[2]
    options = {
        "name": pick("log.csv", "log.log") if plain else "log.csv",
        "delimiter": pick(*",;\t"),
    }
    return [cells for _, cells in timed], options | {"ri_base": pick(base, None)}, names, lost


def test_every_form_gives_the_saved_reports_and_so_the_same_estimate():
    refused = 0
    for seed in range(300):
        rows, options, names, lost = rewritten(generator(seed))
        try:
            log = read(rows, **options)
        except InputError as error:
            refused += 1
            assert "round" in str(error) and "log." in str(error), seed
        else:
            assert log.trial_names == names, seed
            assert_saved(log, lost)
    assert refused < 15


def without_rounds(rows):
    return [{name: cell for name, cell in row.items() if name != "round"} for row in rows]


def slotted(slot_of):
    return without_rounds(
        row | {"slot": slot_of(row["user"], row["round"] - 1)} for row in saved()[1]
    )


def test_the_reading_names_the_period_the_offsets_and_the_wrap():
    log = read(slotted(lambda k, t: "{}.{}".format(*divmod((20430 + 10 * t + 3 * k) % 20480, 20))))
    assert log.reading.endswith(
        "ranks from 1; a period of 10 slots from slot 1021.10, at 20 slots a frame, "
        "users up to 6 slots later, across the wrap at frame 1024"
    )
    assert not log.warnings


def test_a_lost_first_report_among_offsets_is_warned_of_and_the_flag_places_it():
    rows = slotted(lambda k, t: f"{400 + 2 * t}.{4 * k + 1}")[1:]
    assert "--first-round" in read(rows).warnings[0]
    assert_saved(read(rows, first_round="400.0"), [(0, 0)])
    with pytest.raises(InputError, match=r"FRAME\.SLOT"):
        read(rows, first_round=400)


def test_users_who_start_late_or_report_seldom_meet_their_own_pilots_only_if_they_must():
    assert_saved(log := read(slotted(lambda k, t: 500 * k + 20 * t)))
    assert "own first report" in log.reading and "too short" in log.warnings[0]
    log = read(slotted(lambda k, t: 20 * t * (1 + k % 2)), pilots=np.ones((23, 32, 8)) * 1j)
    assert log.feedback.received[1].tolist() == [1, 0] * 11 + [1] and "skip" in log.warnings[0]


@pytest.mark.parametrize(
    ("slot_of", "cause"),
    [
        (lambda k, t: t * t * 7, "period of 7 slots.* 122 rounds, but Q has 12"),
        (lambda k, t: f"{400 + t / 2:g}", "row 2: slot '400' is not FRAME.SLOT"),
        (lambda k, t: f"{(700 * t) % 1024}.9", "time order"),
        (lambda k, t: 5 * t % 20, "row 6 repeats .* column 'frame'"),
    ],
)
def test_times_that_cannot_be_read_are_refused_with_their_cause(slot_of, cause):
    with pytest.raises(InputError, match=cause):
        read(slotted(slot_of))


def test_ranks_from_0_that_never_show_a_0_are_noticed():
    rows = [row | {"ri": 1, "i13": k % 2, "i2": k % 2} for k, row in enumerate(saved()[1])]
    shared = saved()[0]["Q"][0]
    assert "--ri-base 0" in " ".join(read(rows, pilots=shared).warnings)
    assert (read(rows, pilots=shared, ri_base=0).feedback.ranks == 2).sum() == len(rows)
    unnamed = [row | {"order": 1 + row["i13"]} for row in rows]
    for row in unnamed:
        del row["ri"]
    warnings = " ".join(read(unnamed).warnings)
    assert "add a column 'ri'" in warnings and "order (varies)" in warnings


def test_openairinterfaces_lines_and_a_field_of_three_values_in_two_bits():
    lines = [
        "Frame.Slot 128.0",
        "UE 4a01: CQI 7, RI 1, PMI (43,3)",
        "UE 4a01: CQI 9, RI 3, PMI (174,1)",
    ]
    Path("gnb.log").write_text("\n".join(lines))
    np.save("Q.npy", saved()[0]["Q"][0, :2])
    log = read_log(Path("gnb.log"), pilots="Q.npy", cqi_table=2)
    # 43 is 101 011, and 174 is 101 011 10.
    assert log.feedback.pmi.tolist() == [[(5 * 8 + 3) * 4 + 3, ((5 * 8 + 3) * 3 + 2) * 2 + 1]]
    assert log.trial_names == ("4a01",) and not log.warnings


def test_matlabs_struct_array_with_an_empty_report():
    fields = [(name, "O") for name in ("RI", "CQI", "PMI", "Slot")]
    reports = [
        (
            row["ri"],
            row["cqi_index"],
            {"i1": [row[x] + 1 for x in SPELLINGS[0][:3]], "i2": row["i2"] + 1},
            t,
        )
        for t, row in enumerate(saved()[1][:ROUNDS])
    ]
    reports[4] = ([], [], [], 4)
    scipy.io.savemat("log.mat", {"reports": np.array(reports, fields), "Q": saved()[0]["Q"][0]})
    log = read_log(Path("log.mat"), cqi_table=2)
    heard = np.arange(ROUNDS) != 4
    assert log.feedback.received[0].tolist() == heard.tolist()
    np.testing.assert_array_equal(log.feedback.pmi[0, heard], saved()[0]["pmi"][0, heard])
    assert "reports/Slot; users and times count only in a table" in "".join(log.warnings)


@pytest.mark.parametrize(
    "flags",
    [
        "--methods posterior --cqi-table 2 --max-rank 2 --data-snr-db 30 --codebook-mode 2",
        "--methods tracker --report-period-ms 5 --snr-db 20 --cell-users 2 --shared-pilots",
        "--channels cdl-c --methods posterior --bandwidth-mhz 10 --subbands 5 --cqi-table 1",
        "--methods baseline,type2 --panel 4x2 --ports 4 --sweep seed=0,1",
    ],
)
@pytest.mark.usefixtures("short_chains")
def test_the_printed_command_reads_a_saved_log_back(ccm, flags):
    size = ["--channels", "rayleigh", "--trials", 2, "--rounds", 3, "--workers", 1, "--out", "r"]
    printed = "".join(ccm("run", *size, *flags.split(), "--save-log", "--save-estimates")[1:])
    command = next(line for line in printed.splitlines() if "read a log back" in line)
    table = shlex.split(command.partition(": ccm ")[2])
    expected = unit_trace(torch.from_numpy(np.load("r/trials.npz")["C_0"]))
    for arguments in (table, ["estimate", *table[3:]]):
        status, _, errors = ccm(*arguments)
        assert status == 0 and "warning" not in errors
        found = unit_trace(torch.from_numpy(np.load("estimate.npz")["C"]))
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)
    ccm("run", *size, "--methods", "type2", "--overwrite")
    assert not list(Path("r/logs").iterdir())


@pytest.mark.parametrize("spell", [str, lambda slot: f"{slot // 10}.{slot % 10 + 1}"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_late_user_is_not_moved_across_a_wrap(spell, step):
    rounds = [(0, t) for t in range(100)], [(1, t) for t in range(70, 100)]
    report = {"pmi": 0, "cqi": 7}
    rows = [report | {"user": k, "slot": spell(80 * t)} for own in rounds[::step] for k, t in own]
    log = read(rows, pilots=np.ones((100, 32, 8)) * 1j)
    assert log.feedback.received.byte().argmax(1).tolist() == [0, 70]


def test_a_finer_period_that_fits_too_is_named_and_matlabs_pilots_are_counted():
    rows = slotted(lambda k, t: 100 + 40 * t + 20 * (k % 2))
    log = read(rows, pilots=np.ones((24, 32, 8)) * 1j, first_round=100)
    assert "a pilot every 20 slots fits too" in log.warnings[0]
    rows = [row for row in rows if row["user"] < 2]
    log = read(rows, pilots=saved()[0]["Q"][:2].transpose(2, 3, 1, 0))
    np.testing.assert_array_equal(log.pilots, saved()[0]["Q"][:2])


def lines(*text):
    Path("gnb.log").write_text("\n".join(text))
    np.save("Q.npy", saved()[0]["Q"][0, :1])
    return read_log(Path("gnb.log"), pilots="Q.npy")


def test_a_line_is_read_whole_or_refused():
    log = lines("user=alice Rank 2 pmi=3,cqi=1,234.5", 'CSI: user="ue1" Rank: 1, pmi="4" cqi=987')
    assert log.trial_names == ("alice", "ue1") and log.feedback.ranks.tolist() == [[2], [1]]
    assert log.feedback.cqi.tolist() == [[1234.5], [987]]
    assert lines("pmi=3 cqi=1 234.5").feedback.cqi.item() == 1234.5
    for line, cause in (("pmi=3 cqi=7.5 dB", "'7.5 dB'"), ("pmi=3 cqi=1 pmi=4 cqi=2", "twice")):
        with pytest.raises(InputError, match=cause):
            lines(line)


def test_a_header_goes_before_lines_and_settings_are_no_reports():
    assert_saved(read([row | {"raw": "CQI 3, PMI 2"} for row in saved()[1]]))
    users = ("998", "999", "1,000")
    assert read([row | {"user": users[row["user"]]} for row in saved()[1]]).trial_names == users
    arrays = {name: x for name, x in saved()[0].items() if name != "ri"} | {"pmi": np.ones((3, 12))}
    np.savez("log.npz", **arrays, RankIndicator=2, NumLayers=[1, 2], cqi_offset=4.0)
    assert read_log(Path("log.npz"), cqi_table=2).feedback.ri is None
