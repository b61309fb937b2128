// The exact sum of three signed products, four cycles later.
//
// A factor of over 18 bits is cut in two, so that each partial product fits one multiplier.
module weighted_sum #(
    parameter WORD = 32,
    parameter WEIGHT = 32
) (
    input clock,
    input [3*WEIGHT-1:0] weights,
    input [3*WORD-1:0] values,
    output reg signed [WORD+WEIGHT+1:0] sum
);
  localparam VALUE_CUT = WORD > 18 ? 17 : 0, WEIGHT_CUT = WEIGHT > 18 ? 17 : 0;

  // Bit 1 of a part's number takes the high piece of the value, and bit 0 that of the weight.
  wire signed [37:0] parts[0:3];
  genvar part, branch;
  for (part = 0; part < 4; part = part + 1) begin : by_part
    localparam VALUE_BITS = part / 2 ? WORD - VALUE_CUT : VALUE_CUT + 1;
    localparam WEIGHT_BITS = part % 2 ? WEIGHT - WEIGHT_CUT : WEIGHT_CUT + 1;
    wire signed [VALUE_BITS+WEIGHT_BITS-1:0] products[0:2];
    for (branch = 0; branch < 3; branch = branch + 1) begin : by_branch
      wire [WORD-1:0] value = values[branch*WORD+:WORD];
      wire [WEIGHT-1:0] weight = weights[branch*WEIGHT+:WEIGHT];
      wire signed [VALUE_BITS-1:0] a = part / 2 ? value >> VALUE_CUT : value & (2 ** VALUE_CUT - 1);
      wire signed [WEIGHT_BITS-1:0] b = part % 2 ? weight >> WEIGHT_CUT : weight & (2 ** WEIGHT_CUT - 1);
      reg signed [VALUE_BITS+WEIGHT_BITS-1:0] product;
      always @(posedge clock) product <= a * b;
      assign products[branch] = product;
    end
    reg signed [VALUE_BITS+WEIGHT_BITS+1:0] total;
    always @(posedge clock) total <= products[0] + products[1] + products[2];
    assign parts[part] = total;
  end

  reg signed [WEIGHT+19:0] low, high;
  always @(posedge clock) begin
    low <= (parts[1] <<< WEIGHT_CUT) + parts[0];
    high <= (parts[3] <<< WEIGHT_CUT) + parts[2];
    sum <= (high <<< VALUE_CUT) + low;
  end
endmodule
