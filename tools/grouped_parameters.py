"""For docs/reference.md: griffe gives each name on a line like `draws, seed` the type and default of the first."""

import griffe


class GroupedParameters(griffe.Extension):
    def on_package(self, *, pkg, **_):
        self.correct(pkg)

    def correct(self, owner):
        for member in owner.members.values():
            if not member.is_alias:
                self.correct(member)
        if owner.docstring is None or not (owner.is_function or owner.is_class):
            return
        for section in owner.docstring.parsed:
            for entry in section.value if section.kind is griffe.DocstringSectionKind.parameters else ():
                if entry.name in owner.parameters:
                    parameter = owner.parameters[entry.name]
                    entry.annotation, entry.default = parameter.annotation, parameter.default
