import pytest

from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.flows.files import read_traffic
from splitcore import InputError


@pytest.fixture
def read(tmp_path):
    def read_text_as_file(text, unit=None, encoding="utf-8"):
        (tmp_path / "traffic").write_text(text, encoding)
        return read_traffic(str(tmp_path / "traffic"), unit)

    return read_text_as_file


@pytest.mark.parametrize(
    "text",
    [
        "1460 0\n14600 0.5\n1460000 1\n",
        "1460     0\r\n14600 \t0.500\r\n1.46e+06 1.000\r\n\r\n",
        "1460 0\n14600 50\n1460000 100",
        "1 1 0\n10 1 0.5\n1000 1 1\n",
        "372665.0\n1460 0\n14600 0.5\n1460000 1\n",
        "1460,0\n14600,0.5\n1460000,1,\n",
        "\ufeffflow_size,cdf\n1460, 0\n14600, 0.5\n1460000, 1\n",
        '"CDF","Flow size (KB)"\n0,1.46\n0.5,14.6\n1,1460\n',
        "# From a trace\n# packets cdf\n1 0\n10 0.5  # the median\n1000 1\n",
        "size (kB) percentile\n1.46 0\n14.6 50\n1460 100\n",
        "0 1460\n0.5 14600\n1 1460000\n",
        "1460B 0%\n14.6KB 50%\n1.46MB 100%\n",
        "Bytes;Anteil\n1460;0\n14600;0,5\n1460000;1\n",
        "1460 0\n14600 0,5\n1460000 1\n",
    ],
)
def test_distribution_formats_are_parsed(read, text):
    distribution = read(text)
    assert distribution.sizes == pytest.approx((1460, 14600, 1460000))
    assert distribution.shares == (0, 0.5, 1)


def test_size_unit_is_reported_and_overridable(read):
    assert read("2 1 0\n4 1 1\n").name.endswith("read in packets")
    assert read("2 1 0\n4 1 1\n", "bytes").mean == 3
    assert read("2 0\n4 1\n", "packets", "utf-16").mean == 3 * 1460
    assert read("0 1 0\n30000000 1 1\n").mean == 15e6


def test_small_cdf_errors_are_corrected(read):
    distribution = read("1 0.175\n2 0.165\n3 0.5\n4 0.999\n")
    assert distribution.shares == pytest.approx((0.175, 0.175, 0.5, 1), abs=0.001)
    assert distribution.shares[-1] == 1


@pytest.mark.parametrize("text", ["9000 0.25\n1000 0.75\n", "size,count\n1000,6\n9000,2\n"])
def test_non_cumulative_shares_give_discrete_sizes(read, text):
    distribution = read(text)
    assert (distribution.mean, list(distribution.get_quantiles([0.1, 0.74, 0.76]))) == (
        3000,
        [1000, 1000, 9000],
    )


@pytest.mark.parametrize(
    "text",
    [
        "start,src,dst,size\n0.5,2,1,3000\n0,1,2,1000\n",
        "flow id\tSource\tsrc_port\tDestination\tSize (kB)\tstartTime [ms]\n"
        "7\t1\t80\t2\t1\t1000\n8\t2\t80\t1\t3\t1500\n",
        "# src dst bytes time_ns\n1 2 1000 0\n2 1 3000 500000000\n",
        "2\n1 2 3 100 1000 2.0\n2 1 3 100 3000 2.5\n",
        "2\n1 2 3 1000 2.0\n2 1 3 3000 2.5\n",
    ],
)
def test_flow_list_formats_are_parsed_and_start_at_zero(read, text):
    assert read(text).flows == (FlowArrival(0, "1", "2", 1000), FlowArrival(0.5, "2", "1", 3000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "neither a distribution"),
        ("size,cdf\n", "neither a distribution"),
        ("100\n200\n", "line 1: expected a size and the share"),
        ("100 0.2\n200 0.6\n", "line 2: the last cumulative share must be 1 or 100, not 0.6"),
        ("100 0.6\n200 0.3\n300 1\n", "line 2: the cumulative share is below"),
        ("300 0.2\n200 1\n", "line 2: the size is below"),
        ("100 0.2\n200\n300 1\n", "line 2: expected 2 columns"),
        ("100 0.2\nmany 1\n", "line 2"),
        ("100 nan\n200 1\n", "line 1"),
        ("-5 0\n200 1\n", "line 1"),
        ("1 0\n2pints 1\n", "'2pints' is not understood"),
        ("0 0\n0 1\n", "under one byte"),
        ("1 2 1000 0.5\n", "names the columns start, src, dst and size"),
        ("src,dst,size\na,b,5\n", "names the columns start, src, dst and size"),
        ("workload,method,seed,start,src,dst,size\nw,m,0,0,a,b,5\nw,m,1,0,a,b,5", "of 2 trials"),
        ("start,src,dst,size\n0,a,a,5\n", "line 2: src and dst are both 'a'"),
        ("start,src,dst,size\n0,a,b,0\n", "line 2: a flow needs at least one byte"),
    ],
)
def test_invalid_file_error_names_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
