"""The data of `curve_fit`, from each form that users hold them in to blocks of fits."""
