from egrsd_ds.cli.main import main
from tests.comparison.made_up import trained, write_result


def test_the_terminal_marks_ranks_in_words_and_keeps_a_users_text_whole(tmp_path, capsys):
    for right, prompt in enumerate(["<b>x</b>", "a/b or c/d", "and/or"]):
        write_result(tmp_path / f"{right}", trained(system_prompt=prompt), right)
    assert main(["compare", str(tmp_path), f"--output-dir={tmp_path / 'out'}"]) == 0
    shown = capsys.readouterr().out
    first, second, third = shown.splitlines()[4:7]
    assert "system_prompt=<b>x</b> " in first and "(" not in first
    assert "system_prompt=a/b or c/d " in second and "5.00 (2nd)" in second
    assert "system_prompt=and/or " in third and "10.00 (best)" in third
    assert "*" not in shown
