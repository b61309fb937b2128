// Runs the pipeline on exported golden vectors, and compares every word that each lane makes.
module testbench;
  parameter STEPS = 8, LANES = 1, WORD = 32, WEIGHT = 32, WEIGHT_FRAC = 30;
  parameter ROUNDING = 2, SATURATE = 1, BANK = 4096;
  localparam SIDE = STEPS + 5, SIZE = SIDE * SIDE;

  reg [WORD-1:0] slices[0:(STEPS+1)*SIZE-1], exercises[0:STEPS*SIZE-1], load_word;
  reg [WEIGHT-1:0] weights[0:3*STEPS-1];
  reg [LANES*WORD-1:0] exercise;
  reg clock = 0, reset = 1, load = 0;
  wire [LANES-1:0] wants;
  wire [WORD-1:0] price;
  wire done;
  integer cycles = 0, words = 0, mismatches = 0, n;

  simplex_rollback #(STEPS, LANES, WORD, WEIGHT, WEIGHT_FRAC, ROUNDING, SATURATE, BANK) core (
      clock, reset, load, load_word, wants, exercise, price, done);

  // Where word `count` of a stream lies in the exported squares, whose root is at (2, 2). The stream
  // has the slice `row`, and then every LANES-th one after it.
  function integer exported(input integer row, input integer count);
    integer diagonal;
    begin
      diagonal = 0;
      while (count > diagonal) begin
        count = count - diagonal - 1;
        diagonal = diagonal + 1;
        if (diagonal > STEPS - row) begin
          row = row + LANES;
          diagonal = 0;
        end
      end
      exported = row * SIZE + (count + 2) * SIDE + diagonal - count + 2;
    end
  endfunction

  always #1 clock = !clock;

  initial begin
    $readmemh("slices.hex", slices);
    $readmemh("exercise.hex", exercises);
    $readmemh("weights.hex", weights);
    repeat (2) @(posedge clock);
    for (n = -3; n < (STEPS + 1) * (STEPS + 2) / 2; n = n + 1) begin
      {reset, load} <= 2'b01;
      load_word <= n < 0 ? weights[n+3] : slices[exported(0, n)];
      @(posedge clock);
    end
    load <= 0;
    while (!done) @(posedge clock) cycles = cycles + 1;
    $display("%0d %0d %0d %0d", words, mismatches, cycles, $signed(price));
    $finish;
  end

  genvar k;
  for (k = 0; k < LANES; k = k + 1) begin : lanes
    integer asked = 0, made = 0;
    always @(posedge clock) begin
      if (wants[k]) begin
        exercise[k*WORD+:WORD] <= exercises[exported(k+1, asked)-SIZE];
        asked = asked + 1;
      end
      if (core.valid[k+1]) begin
        mismatches = mismatches + (core.word[k+1] !== slices[exported(k+1, made)]);
        made = made + 1;
        words = words + 1;
      end
    end
  end
endmodule
