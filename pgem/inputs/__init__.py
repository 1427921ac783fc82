"""The one way in: whatever users pass becomes checked arrays and a schema.

`read` turns a `Source` into `Data`, whose `inputs` are what compiled code receives. It
reads each argument by `formulas` or `tables` as need be, and `arrays` prepares the numbers.
"""

from pgem.inputs.arguments import Model, Source, as_start
from pgem.inputs.arrays.checked import Groups, Inputs
from pgem.inputs.data import Data
from pgem.inputs.reading import read
from pgem.inputs.rereading import RowOptions, read_new_rows, read_rows_of

__all__ = [
    "Data",
    "Groups",
    "Inputs",
    "Model",
    "RowOptions",
    "Source",
    "as_start",
    "read",
    "read_new_rows",
    "read_rows_of",
]
