"""Present results to people: the ``report.html`` of each command, its figures and its tables.

Each kind of page has a module that prepares its content, and a Jinja template of the same name.
"""
