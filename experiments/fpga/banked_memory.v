// A memory that may fill the chip. Reads and writes hop from bank to bank, one in each cycle, so no
// wire is long. They stay in order, and a read comes out with its `tag`.
module banked_memory #(
    parameter WORDS = 1024,
    parameter WORD = 32,
    parameter ADDRESS = 10,
    parameter BANK = 4096
) (
    input clock,
    input reset,
    input write,
    input [ADDRESS-1:0] write_address,
    input [WORD-1:0] write_word,
    input read,
    input tag,
    input [ADDRESS-1:0] read_address,
    output busy,  // until every read has come out
    output out_valid,
    output out_tag,
    output [WORD-1:0] out_word
);
  // The last banks are smaller powers of two, down to one block of RAM, so that none is wasted.
  function integer size_from(input integer start);
    begin
      size_from = BANK;
      while (size_from > BANK / 8 && WORDS - start <= size_from - BANK / 8) size_from = size_from / 2;
    end
  endfunction

  function integer start_of(input integer bank);
    integer k;
    begin
      start_of = 0;
      for (k = 0; k < bank; k = k + 1) start_of = start_of + size_from(start_of);
    end
  endfunction

  function integer banks_for(input integer words);
    integer start;
    begin
      banks_for = 0;
      for (start = 0; start < words; start = start + size_from(start)) banks_for = banks_for + 1;
    end
  endfunction

  localparam BANKS = banks_for(WORDS), CYCLES = BANKS + 3;

  wire writes[0:BANKS];
  wire [ADDRESS-1:0] to[0:BANKS], from[0:BANKS];
  wire [WORD-1:0] written[0:BANKS], found[0:BANKS];
  assign {writes[0], to[0], written[0], from[0]} = {write, write_address, write_word, read_address};
  assign {found[0], out_word} = {{WORD{1'b0}}, found[BANKS]};

  genvar k;
  for (k = 0; k < BANKS; k = k + 1) begin : banks
    localparam START = start_of(k), SIZE = size_from(START);
    (* no_rw_check *) reg [WORD-1:0] words[0:SIZE-1];
    reg passes, stores, hit2;
    reg [ADDRESS-1:0] to1, from1;
    reg [WORD-1:0] written1, word2, word3, word4;
    always @(posedge clock) begin
      {passes, to1, written1, from1} <= {writes[k], to[k], written[k], from[k]};
      stores <= writes[k] && to[k] / SIZE == START / SIZE;
      if (stores) words[to1%SIZE] <= written1;
      word2 <= words[from1%SIZE];
      hit2 <= from1 / SIZE == START / SIZE;
      word3 <= hit2 ? word2 : 0;
      word4 <= word3 | found[k];
    end
    assign {writes[k+1], to[k+1], written[k+1], from[k+1]} = {passes, to1, written1, from1};
    assign found[k+1] = word4;
  end

  reg [CYCLES:1] valid, tags;
  always @(posedge clock) begin
    valid <= reset ? 0 : {valid, read};
    tags <= {tags, tag};
  end
  assign {busy, out_valid, out_tag} = {|valid, valid[CYCLES], tags[CYCLES]};
endmodule
