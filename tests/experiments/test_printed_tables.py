from experiments._printed_tables import Allowed, Misprint, compare_table
from experiments._runner import Run


def test_only_an_unexplained_difference_is_a_miss(tmp_path):
    run = Run(tmp_path)
    compare_table(
        run,
        "Table",
        "near: 1.00 0.004\nfar: 1.00 0.004\nexcused: 1.00 0.4\nstill wrong: - 0.4",
        {"share": Allowed(rel=0.1), "digit": Allowed(digit=True)},
        [[1.09, 0.0049], [1.11, 0.0051], [5.0, 4.05], [5.0, 0.4]],
        {
            ("excused", "share"): "Another model.",
            ("excused", "digit"): Misprint("4.0"),
            ("still wrong", "digit"): Misprint("4.0"),
        },
    )
    assert run.misses == ["Table, far, share", "Table, far, digit", "Table, still wrong, digit"]
    assert "1.00 / 5.00 (known, 1)" in run.summary()
