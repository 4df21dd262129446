import json


def test_a_healthy_file_passes(run, trained):
    lines = run(f"check {trained}/houses.softforest {trained}/houses.csv").stdout.splitlines()
    assert lines[1].split()[0] == "area"
    assert lines[-1].endswith("In 80 rows, no problem.")


def test_a_broken_file_fails_and_predict_warns_of_it(run, trained, houses, tmp_path):
    houses.assign(area=100 * houses.area, region="Mars").to_csv(tmp_path / "new.csv", index=False)
    arguments = f"{trained}/houses.softforest {tmp_path}/new.csv"
    assert "'Mars'" in run(f"check {arguments}", status=3).stdout
    rows = json.loads(run(f"check {arguments} --json", status=3).stdout)
    assert [row["column"] for row in rows if row["problem"]] == ["area", "region"]
    assert rows[0]["unknown"] is None
    assert run(f"predict {arguments}").stderr.count("'region' holds unknown categories") == 1


def test_a_file_without_rows_does_not_pass(run, trained, houses, tmp_path):
    houses[:0].to_csv(tmp_path / "new.csv", index=False)
    assert (
        "no rows" in run(f"check {trained}/houses.softforest {tmp_path}/new.csv", status=1).stderr
    )
