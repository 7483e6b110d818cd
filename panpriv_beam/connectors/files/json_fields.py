"""JSON has no header, so its files are looked through for the fields that a job names."""

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import Request
from panpriv_beam.parsing.formats.json_files import fields_in, wrapping_hint
from panpriv_beam.parsing.values.columns import COUNTED_BY

IF_OPTIONAL = " If a file may lack it, list it in input.optional_fields."


def check_some_file_has_each(requests: list[Request], otherwise: str = "") -> None:
    """Any object may lack a field, but a field that none has is a mistake in the job."""
    unseen, any_object = {column: None for request in requests for column in request.columns}, False
    for request in requests:
        with storage.naming(request.path):
            try:
                for seen in fields_in(request):
                    unseen, any_object = {column: None for column in unseen if column not in seen}, True
                    if not unseen:
                        return
            except PanprivError as error:
                raise PanprivError(f"{error}{wrapping_hint(request)}") from None
    if any_object:
        column, first = next(iter(unseen)), requests[0]
        pairs = " In a list of key and value pairs, name the key, as in event_params.page." * ("." in column.name)
        hint = otherwise or wrapping_hint(first) or pairs
        raise PanprivError(f"{first.path}: No object has the field {column.name!r}. Correct {column.setting}.{hint}")


def check_each_file(requests: list[Request]) -> None:
    """A filter, a key or an amount whose field one file lacks would drop all of that file."""
    for request in requests:
        needed = [each for each in request.columns if each.role in COUNTED_BY and each.name not in request.may_lack]
        if needed := [each for each in needed if each.name not in request.optional]:
            check_some_file_has_each([request._replace(columns=needed)], IF_OPTIONAL)
