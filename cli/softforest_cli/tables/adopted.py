"""Reading the table that another library's model was trained on."""

from dataclasses import replace

from prtree.table.parsed import ParsedTable
from prtree.table.parsing import Finding
from prtree.table.reading import Notation
from prtree.table.reading.messages import listed
from prtree.table.reading.names import ANY_COLUMNS
from prtree.table.reading.words import as_word
from softforest.adoption.matching import are_placeholders
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.originals import OriginalFile
from softforest_cli.tables.block_reader import BlockReader
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.files import open_table
from softforest_cli.tables.training import roles_in


def read_adopted_table(
    path: str, original: OriginalFile, options: ReadOptions
) -> tuple[ParsedTable, FileLayout]:
    """Read the model's columns: by name if it has names, or else all but those left out."""
    target = options.target
    names = () if are_placeholders(original.names) else original.names
    with open_table(path, options, names) as table:
        at_target = table.position(target, "--target") if target else table.find("target")
        role_of = roles_in(table, options)
        block = table.all_rows()
    if names:
        features = table.match(names, ANY_COLUMNS)
        if absent := [name for name, at in zip(names, features, strict=True) if at is None]:
            raise UserError(
                f"{table.label} lacks the columns [{listed(absent)}]. Give the table as the model "
                "got it in training, after any encoding."
            )
    else:
        features = [at for at in range(len(table.names)) if role_of.get(at) != "drop"]
        features = [at for at in features if at != at_target]
        if len(features) > original.n_columns and table.row_labels in features:
            features.remove(table.row_labels)
        if len(features) != original.n_columns:
            raise UserError(
                f"{table.label} has {len(features)} columns, but the model has "
                f"{original.n_columns} and no names for them. Leave the others out with --drop."
            )
    reader, findings = BlockReader(table, options), {}
    for at in features:
        findings[at] = reader.find(block, at, role_of.get(at))
        if findings[at].kind == "number":
            findings[at] = Finding("number", replace(findings[at].notation, takes_infinity=True))
        elif findings[at].kind != "boolean":  # To these libraries a date can only be a category.
            findings[at] = Finding("text", Notation(gaps=options.gaps))
    columns = reader.read_new(block, findings)
    # An old XGBoost file has no categories, so their order here gives the codes.
    gaps = [""] if original.library == "XGBoost" else []
    for at in (at for at, finding in findings.items() if finding.kind == "text"):
        # To the model "?" or a blank may be a category, and spaces a part of one.
        words = columns[at].map(as_word, na_action="ignore").astype(object)
        columns[at] = words.mask(words.str.strip().isin(gaps)).astype("category")
    layout = FileLayout.of(table, options, list(range(len(table.names))), features)
    target = "" if at_target is None or at_target in features else table.names[at_target]
    return reader.as_parsed(columns), replace(layout, target=target)
