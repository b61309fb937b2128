// Rolls a two-asset simplex tree back with early exercise, one node per clock cycle.
//
// The slice is updated in place: node (i, j) needs (i, j), (i + 1, j) and (i, j + 1), none of
// which has been overwritten yet. Stages: read, multiply, accumulate and round, fit and compare.
// The pipeline drains between steps. Exercise values come from a table outside, one cycle after
// their address, and the slice memory is three block RAMs with one write port between them.
module simplex_rollback #(
    parameter STEPS = 8,
    parameter WORD = 32,
    parameter WEIGHT = 32,
    parameter WEIGHT_FRAC = 30,
    parameter ROUNDING = 2,  // 0 truncate, 1 half up, 2 half even
    parameter SATURATE = 1,
    parameter SIDE = STEPS + 5,  // the exported slice is SIDE x SIDE, with the root at (2, 2)
    parameter ADDRESS = $clog2(SIDE * SIDE)
) (
    input clock,
    input reset,
    input load,  // during reset, writes the slice at expiry
    input [ADDRESS-1:0] load_address,
    input signed [WORD-1:0] load_word,
    input signed [WEIGHT-1:0] weight0, weight1, weight2,
    output reg [15:0] step,
    output [ADDRESS-1:0] address,
    input signed [WORD-1:0] exercise,
    output reg out_valid,
    output reg [ADDRESS-1:0] out_address,
    output reg signed [WORD-1:0] out_word,
    output done
);
  localparam SUM = WORD + WEIGHT + 2, DRAIN = 5;
  localparam signed [SUM-1:0] ONE = 1, HALF = ONE <<< (WEIGHT_FRAC - 1), TOP = ONE <<< (WORD - 1);

  reg signed [WORD-1:0] slice[0:SIDE*SIDE-1];
  reg [15:0] i, j;
  reg [2:0] waiting;
  wire [15:0] most = STEPS - 1 - step;
  wire issue = !reset && !done && waiting == 0;
  assign address = (i + 2) * SIDE + j + 2;
  assign done = step == STEPS;

  always @(posedge clock)
    if (reset) {step, i, j, waiting} <= 0;
    else if (waiting != 0) begin
      waiting <= waiting - 1;
      if (waiting == 1) step <= step + 1;
    end else if (issue) begin
      if (i + j < most) j <= j + 1;
      else if (i < most) {i, j} <= {i + 16'd1, 16'd0};
      else {i, j, waiting} <= DRAIN;
    end

  reg [2:0] valid;
  reg [ADDRESS-1:0] address1, address2, address3;
  reg signed [WORD-1:0] value0, value1, value2, exercise2, exercise3;
  reg signed [SUM-1:0] product0, product1, product2, rounded;
  wire signed [SUM-1:0] sum = product0 + product1 + product2;
  wire signed [SUM-1:0] even = sum[WEIGHT_FRAC] ? HALF : HALF - ONE;
  wire signed [SUM-1:0] bias = ROUNDING == 0 ? 0 : ROUNDING == 1 ? HALF : even;
  wire signed [WORD-1:0] held =
      SATURATE && rounded >= TOP ? TOP - 1 : SATURATE && rounded < -TOP ? -TOP : rounded;

  always @(posedge clock) begin
    {out_valid, valid} <= reset ? 0 : {valid, issue};
    {out_address, address3, address2, address1} <= {address3, address2, address1, address};
    {value0, value1, value2} <= {slice[address], slice[address+SIDE], slice[address+1]};
    product0 <= weight0 * value0;
    product1 <= weight1 * value1;
    product2 <= weight2 * value2;
    {exercise3, exercise2} <= {exercise2, exercise};
    rounded <= (sum + bias) >>> WEIGHT_FRAC;
    out_word <= held < exercise3 ? exercise3 : held;
    if (load) slice[load_address] <= load_word;
    else if (out_valid) slice[out_address] <= out_word;
  end
endmodule
