"""Parsers for the command's standard output and output files."""

import csv
from pathlib import Path
from xml.etree import ElementTree


def normalize_lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def read_csv_rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def read_svg_texts(path):
    return {element.text for element in ElementTree.parse(path).iterfind(".//{*}text")}
