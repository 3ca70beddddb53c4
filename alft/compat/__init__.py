"""Everything that exists only so that older releases' programs and files keep working.

Each module is applied where its kind of input comes in, and the rest of alft sees today's forms.
Release 1 is commit e9b5a87, and release 2 is commit a9ce441. tests/release pins both.
"""
