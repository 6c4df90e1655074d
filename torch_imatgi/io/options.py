"""What a user can say about a file where the file itself leaves it open."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """One field for each command-line flag; ``None`` leaves the choice to the reader."""

    missing: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    layout: str | None = None
    header: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("--decimal", self.decimal, (".", ",")),
            ("--date-order", self.date_order, ("dmy", "mdy")),
            ("--layout", self.layout, ("wide", "long")),
        ):
            if value is not None and value not in choices:
                raise ValueError(f"{flag} takes {choices[0]!r} or {choices[1]!r}, not {value!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise ValueError(
                    f"--encoding {self.encoding!r} is unknown; give a name such as cp1252 or shift_jis"
                ) from None


DEFAULTS = ReadOptions()
