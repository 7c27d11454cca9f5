"""The virtual keyboard, on which the person types with four classes (Eklund 2012, section 9.7).

`app` holds the app and its text. `steering` turns results into a cursor on the keys of `layout`,
`words` completes what is being typed, and `scene` draws it all.
"""
